#compdef ferry
local -a candidates
candidates=(${(f)"$($words[1] __complete "${(@Q)words[2,CURRENT]}" 2>/dev/null)"})
compadd -S '' -- ${(M)candidates:#*/}
compadd -- ${candidates:#(.|*/)}
(( ! $candidates[(Ie).] )) || _files
