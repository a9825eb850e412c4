"""One LightningDataModule per source of data, and the file readers."""
