"""The decisions that are made in advance, and the families of rows that they give capacity to."""
