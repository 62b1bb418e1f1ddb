"""Reading, checking and writing configs. Nothing here imports TensorFlow.

Start with `reading`, which lists the steps from a file to a validated `schema.Config`.
"""
