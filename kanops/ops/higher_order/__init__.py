"""The side door for `torch.func`, forward mode and second derivatives. Start at form.py."""
