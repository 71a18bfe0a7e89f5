# A population with births, deaths and crowding. It stands in for your own program.
{ setting[$1] = $2 }

END {
    srand(setting["seed"])
    alive = setting["founders"]
    print "year,population"
    for (year = 1; year <= setting["years"]; year++) {
        chance_of_birth = setting["birth_rate"] * (1 - alive / setting["capacity"])
        change = 0
        for (person = 0; person < alive; person++)
            change += (rand() < chance_of_birth) - (rand() < 0.1)
        alive += change
        print year "," alive
    }
}
