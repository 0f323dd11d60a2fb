"""The dictionary methods: every patch coded by itself, over the DCT or learned atoms."""
