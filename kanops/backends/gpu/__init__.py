"""The three back ends for GPUs (gemm, triton and cuda), and the choice among them."""
