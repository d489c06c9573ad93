"""The only part of jointpiv that imports VTK: conversion to and from data objects, and their files."""
