"""What is known of a candidate's error: proved bounds on its L2 gain and on its peaks, or the results of tests."""
