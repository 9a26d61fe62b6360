"""The schemes for the EIG, one to a file. `choice.py` says which of them run when."""
