"""The Kalman filter, its start, banks of filters, and identification of the noise."""
