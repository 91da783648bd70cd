"""Recognises a KAN layer by what it computes, whatever its attributes are called.

`recording` writes down a forward pass. `expansions` finds each product of weights with terms that
were expanded from an input, and `matching` finds the basis of those terms. `rewriting` puts one of
`kernel_calls` in the place of both, and leaves the rest as the host wrote it. `search` holds the
result to the host, and `layer` runs it for as long as the host stays what it was.
"""
