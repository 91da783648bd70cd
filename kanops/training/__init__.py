"""`kanops.fit`, with its optimisers, its scaling and its penalties."""
