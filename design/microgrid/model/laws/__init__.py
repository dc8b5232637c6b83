"""The linear model of each sharing law. `choice.law_model` picks a design's."""
