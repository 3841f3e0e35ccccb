"""What a model whose groups are integrated out needs besides a flat one's steps: nodes, and its effects."""
