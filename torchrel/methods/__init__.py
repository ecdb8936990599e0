"""The named methods: one to a file, and the default in a folder of its steps."""
