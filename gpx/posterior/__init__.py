"""What a fitted model can do beyond predicting: draws, derivatives, updates and a picture."""
