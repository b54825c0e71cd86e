//! The built binary, on real processes, sockets and files.

mod actions;
mod applets;
mod broker;
mod cluster;
mod commands;
mod delivery;
mod formats;
mod harness;
mod incidents;
mod injection;
mod intruders;
mod language;
mod library;
mod manual;
mod messages;
mod mistakes;
mod monitor;
mod partitions;
mod redundancy;
mod reliability;
mod reloading;
mod sdk;
mod sharing;
mod supervision;
mod voting;
mod watchdogs;
