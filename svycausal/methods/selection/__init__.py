"""Heckman's correction for selection, alone and in a decomposition."""
