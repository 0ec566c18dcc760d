"""The bytes of requests and answers: JSON, npy, npz and protobuf."""
