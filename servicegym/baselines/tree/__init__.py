"""Small decision trees as policies: `nodes` is the tree, and `rule` gives it names and a file."""
