"""What can be learnt of the GPU kernels without a card, and the report from one."""
