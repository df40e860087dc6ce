"""The cross-entropy methods CE, iCE and iCEred (Uribe, Papaioannou, Marzouk and Straub 2021)."""
