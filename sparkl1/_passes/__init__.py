"""One full read of the data each: the state of some blocks, and the merge of two states."""
