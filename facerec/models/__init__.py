"""The two pretrained networks: their files, their download, and running them."""
