"""The open-shop clinic of Baron, Berman, Krass and Wang, at full size and small enough to solve."""
