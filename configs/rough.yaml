# A frame whose storeys yield, and whose solver gives no result once one is pulled over. It stands in
# for a slow solver, so the default method saves calls. The true probability is 7.23e-6.
problem: {benchmark: pushover, expensive: true}
seed: 0
