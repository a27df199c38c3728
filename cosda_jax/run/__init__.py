"""What every recipe needs: its inputs, the trainer, and the work directory."""
