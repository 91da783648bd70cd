"""The self-contained HTML report of `kanops explain`."""
