"""The sensor that `train` makes: a network from raw detections to priors."""
