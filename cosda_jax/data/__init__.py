"""Class tables, data set layouts, decoding, batches and generated scenes."""
