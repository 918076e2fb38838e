"""The fault model cut into windows of cycles."""
