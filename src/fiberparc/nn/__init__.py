"""What the deep methods share.

Networks are trained as torch modules (`encoders`), then folded into plain matrices (`folded`), which is how they
are stored and run. Only training, CUDA and bfloat16 import torch.
"""
