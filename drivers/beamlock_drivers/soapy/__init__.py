"""Radios, through the SoapySDR library."""
