"""The frozen description of a model: its data, baseline, frailty law and priors."""
