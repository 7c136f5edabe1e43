"""In-flight estimates of the sensors' noise (Shuster and Freesland 2005)."""
