"""Stands between the front doors and the methods: reads the arguments, takes the steps, builds the Result."""
