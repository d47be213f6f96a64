"""Running a whole model in its own framework, with its LSTM listened to or stood in for."""
