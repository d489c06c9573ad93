"""Finding the user's ParaView, and installing the plugin for it. ParaView is only ever run as a program from here."""
