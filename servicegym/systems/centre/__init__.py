"""A contact centre: classes of impatient customers, pools of servers, and a day that changes."""
