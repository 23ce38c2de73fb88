"""The rules that we add to the paper. docs/algorithm.md lists them."""
