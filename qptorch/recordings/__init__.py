"""What is learnt from many shots of a real chip."""
