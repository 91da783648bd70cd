"""The self-contained HTML report of `kanops explain`, and the picture of a forecast."""
