"""From probes that the model has not seen, how large is the error?"""
