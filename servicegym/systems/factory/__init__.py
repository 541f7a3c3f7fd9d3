"""The service factory of Berman, Larson and Pinker ("Scheduling Workforce and Workflow in a
Service Factory"): work flows between stations, and workers are hired onto tours to process it.
"""
