"""From columns to features: the kinds of column, the encoder, the scaler and the projection."""
