# A frame whose storeys yield, and whose solver gives no result once one is pulled over.
# The true probability is 7.23e-6.
problem: {benchmark: pushover}
seed: 0
