"""Times qptorch beside other decoders."""
