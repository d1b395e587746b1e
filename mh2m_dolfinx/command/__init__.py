"""What the ``mh2m`` command does with its options: solving, reporting and writing."""
