"""From a PyTensor graph to a plain function: recorded on a tape and verified, or compiled."""
