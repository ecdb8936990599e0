"""The designs and the integration of psi sampling."""
