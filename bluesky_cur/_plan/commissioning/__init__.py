"""The plan that measures how flown lines differ from stepped ones."""
