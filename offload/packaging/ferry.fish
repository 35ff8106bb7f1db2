function __ferry_complete
    set -l words (commandline -opc)
    set -l word (commandline -ct)
    for candidate in ($words[1] __complete $words[2..] "$word" 2>/dev/null)
        test "$candidate" = .; and __fish_complete_path "$word"; or printf '%s\n' $candidate
    end
end
complete -c ferry -f -a '(__ferry_complete)'
