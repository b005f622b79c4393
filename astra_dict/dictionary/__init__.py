"""From training images to priors."""
