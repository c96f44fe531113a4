from mimc_vins.cli import command

command()
