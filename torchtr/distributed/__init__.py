"""Runs over several processes: `shards` splits the data of a TRNLP, and `members` the batch of minimize."""
