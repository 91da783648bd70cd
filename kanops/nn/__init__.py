"""The layers. Import them from `kanops`."""
