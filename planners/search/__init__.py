"""Exact search, over sets of trees and over partial policies."""
