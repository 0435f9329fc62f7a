"""What benchmarks, training and tests are built from: processes, databases and ground truth."""
