"""Every way of finding the separate modes of failure."""
