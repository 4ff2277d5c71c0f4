"""The network, from samples to a semi-CRF per track and the attributes of its events."""
