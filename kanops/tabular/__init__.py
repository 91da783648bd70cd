"""What the scikit-learn estimators are made of: an encoding, a linear model and bagged KANs."""
